"""Figures from a separate implementation of the model. Simulated ones are (value, standard error)."""

STATIONARY = {
    "paper-1": [
        0.013663,
        0.054651,
        0.109302,
        0.145736,
        0.176649,
        0.176649,
        0.145736,
        0.109302,
        0.054651,
        0.013663,
    ],
    "paper-2": [
        0.0342,
        0.102601,
        0.153901,
        0.158428,
        0.154146,
        0.120817,
        0.097325,
        0.094544,
        0.063029,
        0.02101,
    ],
}
LCSIHP = {
    2: {2: [2, 3, 5], 3: [2, 4, 6], 4: [3, 4, 6], 5: [3, 5, 7], 6: [4, 6, 7], 7: [4, 6, 8], 8: [5, 7, 8]},
    5: {5: [5, 6, 7], 6: [5, 6, 7], 7: [6, 7, 8], 8: [6, 7, 8]},
    10: {7: [7, 7, 8], 8: [7, 8, 8]},
    20: {8: [8, 8, 9], 9: [8, 8, 9]},
    50: {9: [9, 9, 9]},
}
SYMMETRIC_5 = {
    0: {
        "reduced_model": {"multiplier": 0.2924351, "mean_queue": 4.449466, "drop_probability": 0.674616},
        "lower_bound": 3.10425,
        "fixed_thresholds": {"binary-scheduling": 7, "variable-rate": 7},
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": (4.4729, 0.0048),
                "mean_power": (0.9811, 0.0024),
                "drop_probability": (0.684, 0.0017),
            }
        },
        "actual_uncalibrated": {
            "reference": {
                "mean_queue": (4.3578, 0.0054),
                "mean_power": (1.1358, 0.0025),
                "drop_probability": (0.6407, 0.0017),
            }
        },
        "actual_on_budget": {
            "reference": {
                "mean_queue": (4.4029, 0.0058),
                "mean_power": (0.9905, 0.0027),
                "drop_probability": (0.6591, 0.0019),
            }
        },
        "dominant_on_budget": {
            "binary-scheduling": {
                "mean_queue": (4.6005, 0.0022),
                "mean_power": (0.9998, 0.0005),
                "drop_probability": (0.7154, 0.0012),
            },
            "lcsihp-fixed-power": {
                "mean_queue": (4.5564, 0.0031),
                "mean_power": (1.0004, 0.0002),
                "drop_probability": (0.6925, 0.0014),
            },
            "variable-rate": {
                "mean_queue": (4.6004, 0.0022),
                "mean_power": (0.9998, 0.0005),
                "drop_probability": (0.7152, 0.0012),
            },
        },
    },
    10: {
        "reduced_model": {"multiplier": 0.05023689, "mean_queue": 3.502113, "drop_probability": 0.370239},
        "lower_bound": 0.37762,
        "fixed_thresholds": {"binary-scheduling": 7, "variable-rate": 7},
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": (3.5899, 0.0077),
                "mean_power": (9.8556, 0.0113),
                "drop_probability": (0.392, 0.0018),
            }
        },
        "actual_uncalibrated": {
            "reference": {
                "mean_queue": (3.1787, 0.0101),
                "mean_power": (11.1986, 0.0118),
                "drop_probability": (0.3056, 0.0021),
            }
        },
        "actual_on_budget": {
            "reference": {
                "mean_queue": (3.2673, 0.0092),
                "mean_power": (10.0036, 0.0101),
                "drop_probability": (0.3244, 0.0019),
            }
        },
        "dominant_on_budget": {
            "binary-scheduling": {
                "mean_queue": (3.9509, 0.0059),
                "mean_power": (9.9982, 0.005),
                "drop_probability": (0.4679, 0.0018),
            },
            "lcsihp-fixed-power": {
                "mean_queue": (3.7106, 0.0085),
                "mean_power": (10.0036, 0.0022),
                "drop_probability": (0.4033, 0.0019),
            },
            "variable-rate": {
                "mean_queue": (3.9512, 0.006),
                "mean_power": (9.9982, 0.005),
                "drop_probability": (0.468, 0.0019),
            },
        },
    },
    20: {
        "reduced_model": {"multiplier": 0.004425275, "mean_queue": 2.361184, "drop_probability": 0.152967},
        "lower_bound": 0.13644,
        "fixed_thresholds": {"binary-scheduling": 7, "variable-rate": 7},
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": (2.4964, 0.0087),
                "mean_power": (101.2376, 0.1722),
                "drop_probability": (0.1742, 0.0015),
            }
        },
        "actual_uncalibrated": {
            "reference": {
                "mean_queue": (1.2791, 0.0122),
                "mean_power": (94.7278, 0.3489),
                "drop_probability": (0.0466, 0.0011),
            }
        },
        "actual_on_budget": {
            "reference": {
                "mean_queue": (1.2384, 0.0121),
                "mean_power": (100.5475, 0.3803),
                "drop_probability": (0.0434, 0.0011),
            }
        },
        "dominant_on_budget": {
            "binary-scheduling": {
                "mean_queue": (3.0965, 0.0102),
                "mean_power": (99.9818, 0.0497),
                "drop_probability": (0.2687, 0.002),
            },
            "lcsihp-fixed-power": {
                "mean_queue": (2.6625, 0.008),
                "mean_power": (100.036, 0.0222),
                "drop_probability": (0.195, 0.0017),
            },
            "variable-rate": {
                "mean_queue": (3.0966, 0.0102),
                "mean_power": (99.9818, 0.0497),
                "drop_probability": (0.2688, 0.002),
            },
        },
    },
    30: {
        "reduced_model": {"multiplier": 0.000264947, "mean_queue": 1.551459, "drop_probability": 0.058869},
        "lower_bound": 0.08942,
        "fixed_thresholds": {"binary-scheduling": 7, "variable-rate": 7},
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": (1.6718, 0.0098),
                "mean_power": (1039.9928, 3.6671),
                "drop_probability": (0.0706, 0.0012),
            }
        },
        "actual_uncalibrated": {
            "reference": {
                "mean_queue": (0.5226, 0.0049),
                "mean_power": (705.1893, 3.5797),
                "drop_probability": (0.0046, 0.0002),
            }
        },
        "actual_on_budget": {
            "reference": {
                "mean_queue": (0.467, 0.0044),
                "mean_power": (1010.1053, 5.1567),
                "drop_probability": (0.0032, 0.0002),
            }
        },
        "dominant_on_budget": {
            "binary-scheduling": {
                "mean_queue": (2.2962, 0.011),
                "mean_power": (999.8178, 0.4972),
                "drop_probability": (0.1429, 0.0015),
            },
            "lcsihp-fixed-power": {
                "mean_queue": (1.8358, 0.0107),
                "mean_power": (1000.3601, 0.2215),
                "drop_probability": (0.088, 0.0014),
            },
            "variable-rate": {
                "mean_queue": (2.2962, 0.011),
                "mean_power": (999.8178, 0.4973),
                "drop_probability": (0.1429, 0.0015),
            },
        },
    },
}
ASYMMETRIC_2 = {
    "start": [5, 4],
    "after_start": [[3, 3], [3, 6], [7, 6]],
    "reachable_threshold_vectors": 40,
    10: {
        "reduced_model": [
            {"multiplier": 0.06322903, "mean_queue": 3.700626, "drop_probability": 0.431343},
            {"multiplier": 0.05933377, "mean_queue": 3.777214, "drop_probability": 0.453771},
        ],
        "bsp_thresholds": [6, 5],
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": ([3.6864, 3.7514], [0.0172, 0.0115]),
                "mean_power": ([10.1451, 10.2194], [0.0363, 0.0292]),
                "drop_probability": ([0.4272, 0.4451], [0.0042, 0.0034]),
            }
        },
    },
    20: {
        "reduced_model": [
            {"multiplier": 0.005947767, "mean_queue": 2.127492, "drop_probability": 0.1217},
            {"multiplier": 0.00607578, "mean_queue": 2.237352, "drop_probability": 0.137002},
        ],
        "bsp_thresholds": [6, 5],
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": ([2.1492, 2.2305], [0.0188, 0.0141]),
                "mean_power": ([101.3775, 101.0019], [0.3249, 0.2954]),
                "drop_probability": ([0.1254, 0.1355], [0.003, 0.002]),
            }
        },
    },
    30: {
        "reduced_model": [
            {"multiplier": 0.000262722, "mean_queue": 1.175261, "drop_probability": 0.029363},
            {"multiplier": 0.0002790455, "mean_queue": 1.242816, "drop_probability": 0.034034},
        ],
        "bsp_thresholds": [5, 5],
        "dominant_uncalibrated": {
            "reference": {
                "mean_queue": ([1.2041, 1.2805], [0.0115, 0.0083]),
                "mean_power": ([1020.6287, 1026.053], [7.423, 4.4083]),
                "drop_probability": ([0.032, 0.0372], [0.0009, 0.001]),
            }
        },
    },
}
SYMMETRIC_10 = {20: {"reduced_model": {"multiplier": 0.00855723, "mean_queue": 2.404566, "drop_probability": 0.011793}}}
