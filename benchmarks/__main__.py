from benchmarks import communication, eigenpairs, kernels, profiles, speed

if __name__ == "__main__":
    for module in (kernels, speed, profiles, eigenpairs, communication):
        module.main()
