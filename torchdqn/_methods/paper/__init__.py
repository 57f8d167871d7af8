"""The paper's method: gradient tracking, memoryless BFGS and local steps that stop by themselves."""
