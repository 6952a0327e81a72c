"""A first analysis: self-rated health in the RAND Health Insurance Experiment."""

from mtclm_stats import MtCLM, datasets

data = datasets.load_rand_health()
train = data.sample(frac=0.75, random_state=0)
test = data.drop(train.index)
model = MtCLM.from_formula(
    "health ~ disea + physlm + np.log1p(mdvis) + lncoins + idp + lpi", train, healthy_level="excellent"
)

fit = model.fit()
print(fit.summary())
print("\nDoes a variable act alike on being unwell and on how unwell?")
print(fit.test_shared_effects().round(3))

sparse = model.fit(l1=0.005, fused=0.005)
print(f"\n{sparse.summary()}")
print("\nSelected for severity:", sparse.selected_variables("severity"))
print("\nPredicted probabilities:")
print(sparse.predict(test.sample(3, random_state=0)).round(3))
print("\nOn held-out rows:")
print(sparse.validate(test).round(3))
