from benchmarks import (
    columns,
    communication,
    components,
    eigenpairs,
    kernels,
    profiles,
    scaling,
    sparse,
    speed,
)

if __name__ == "__main__":
    for module in (
        kernels,
        columns,
        speed,
        sparse,
        profiles,
        eigenpairs,
        components,
        communication,
        scaling,
    ):
        module.main()
