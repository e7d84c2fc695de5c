"""Read a window of a layer at a date, from a stored grid or straight from its sources.

- `layer_reader` computes values from the user's files, following a `recipe`.
- `grid` reads stored values. A partial grid gets the chunks that it lacks from its `lazy_store`.
- `source` describes either in a form that can be sent to a worker. Maps and simulations read through it.
- `chunks` has the cache that they all share, and `open_sources` keeps files open between tasks.
- `raster_cache` packs chunks into one array, for the scattered lookups of a simulation.
"""
