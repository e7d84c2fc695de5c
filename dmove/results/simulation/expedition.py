from dmove.results.simulation.plan import SimulatedBatch as Outcome  # noqa: F401  # TEMP
from dmove.results.simulation.plan import SimulationPlan as Expedition  # noqa: F401  # TEMP
