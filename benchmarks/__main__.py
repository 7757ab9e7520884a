from benchmarks import columns, communication, eigenpairs, kernels, profiles, scaling, sparse, speed

if __name__ == "__main__":
    for module in (kernels, columns, speed, sparse, profiles, eigenpairs, communication, scaling):
        module.main()
