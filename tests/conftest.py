import os

from hypothesis import HealthCheck, settings

from stheta.pipeline.environment import ENVIRONMENT

os.environ.update(ENVIRONMENT)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
