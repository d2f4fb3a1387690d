"""The figures of Tables 1 to 3 in Wang, Yin, Li and Hong (KDD 2020), each from 100 replicates."""

REPLICATES = 100

# Bias and coverage at 200, 500 and 1,000 units a trial.
TABLE_1 = {
    "liml": ((0.003, 0.93), (-0.002, 0.94), (0.000, 0.94)),
    "paper": ((0.058, 0.67), (0.020, 0.88), (0.011, 0.88)),
    "2sls": ((0.058, 0.66), (0.020, 0.83), (0.011, 0.86)),
    "sobel": ((0.308, 0.03), (0.279, 0.03), (0.283, 0.03)),
    "lsem": ((0.937, 0.00), (0.936, 0.00), (0.937, 0.00)),
}
TABLE_2 = {
    "None": TABLE_1["paper"],
    "A2": ((0.065, 0.65), (0.024, 0.87), (0.009, 0.93)),
    "A3": ((0.483, 0.00), (0.470, 0.00), (0.460, 0.00)),
    "A4": ((0.949, 0.00), (0.931, 0.00), (0.942, 0.00)),
}
# The shares of Wald tests that reject from the third, second and first power on; and the mean coefficients.
TABLE_3 = {
    "4m": ((0.03, 0.05, 1.0), (4.016,)),
    "4m + 2m²": ((0.03, 1.0, 1.0), (4.019, 1.999)),
    "4m + 5m³": ((1.0, 1.0, 1.0), (4.022, -0.001, 5.0)),
}

# The appendix's coefficients, and the level at which the text takes each elasticity.
APPLICATION = {
    "NDCG": ((3369.9, -18593.8, 16733.0), 0.00210, 0.0988),
    "MAP": ((2113.3, -17254.4, 16191.1), 0.00156, 0.0987),
    "MRR": ((3227.6, -21411.1, 19229.7), 0.00153, 0.0990),
}
