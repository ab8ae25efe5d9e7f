"""What is built on estimates: sensitivities, convergence and the paper's figures."""
