"""One regression at a time: the paper's estimator, the corrected one, their rivals, and the relevance test.

`Trials` go in, and a `Fit` or a test comes out.
"""
