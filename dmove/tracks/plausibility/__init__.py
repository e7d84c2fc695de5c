"""Signs in the fixes themselves that they are not what they are taken for. These only warn."""
