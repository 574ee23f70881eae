from ssr.formulation.estimation.estimate import Estimator as Estimator
