"""Variables that libraries read as they load, in a module that loads none of them."""

# One thread a job keeps to the core count, and makes sums independent of it. POT would otherwise
# spend seconds importing every array library that is installed.
ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")},
    **{f"POT_BACKEND_DISABLE_{name}": "1" for name in ("JAX", "PYTORCH", "TENSORFLOW", "CUPY")},
}
