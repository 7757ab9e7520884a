from benchmarks import communication, eigenpairs, kernels, profiles, scaling, speed

if __name__ == "__main__":
    for module in (kernels, speed, profiles, eigenpairs, communication, scaling):
        module.main()
