"""Linear discriminant analysis on principal components."""

import numpy as np
from scipy.special import softmax

from heartauthd.lab.methods.cordes import Cordes, principal_axes, reduced
from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats, Indices


class PcaLda(Cordes):
    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        model = principal_axes(rows, 56 if self.spectral else 40)
        # The band limit leaves the last components almost empty; shrinkage keeps them quiet.
        lda = LinearDiscriminantAnalysis("lsqr", shrinkage=0.01).fit(reduced(model, rows), labels)
        slopes, intercepts = lda.coef_, lda.intercept_
        if len(slopes) == 1:  # Two classes come as their difference.
            slopes, intercepts = np.vstack([0 * slopes, slopes]), np.append(0, intercepts)
        return model | {"slopes": slopes, "intercepts": intercepts}

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        return softmax(
            reduced(model, rows).astype(float) @ model["slopes"].T + model["intercepts"], axis=1
        )
