"""GPyTorch's and GPy's models, from training to a verified node.

`make test` installs neither library, and skips these. To run them: pip install gpytorch GPy
"""

import numpy as np
import pytest

import kriglet

RANDOM = np.random.default_rng(0)
X, Q = np.split(RANDOM.uniform([0, 10], [3, 14], (1150, 2)), [150])
Y, TRUTH = (np.sin(2 * x[:, 0]) + np.cos(x[:, 1]) + RANDOM.normal(0, 0.1, len(x)) for x in (X, Q))


def check_node(converted, mean, std, device, folder):
    """The node's real error and cover are the original's."""
    node = kriglet.export(converted, folder, flash="64K")
    assert kriglet.verify(node, device, queries=300).passed
    with kriglet.connect(node, device) as connected:
        own = connected.predict(node, {"x0": Q[:, 0], "x1": Q[:, 1]})
    assert np.std(mean - TRUTH) < 0.2  # The original has learnt the function.
    assert np.mean((own["mean"] - TRUTH) ** 2) < 1.05**2 * np.mean((mean - TRUTH) ** 2)
    covers = [
        np.mean(np.abs(m - TRUTH) < 1.96 * s) for m, s in [(mean, std), (own["mean"], own["std"])]
    ]
    assert covers[1] == pytest.approx(covers[0], abs=0.02)


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(scope="module")
def gpytorch(torch):
    return pytest.importorskip("gpytorch")


@pytest.fixture
def tensors(torch):
    torch.manual_seed(0)
    return torch.tensor(X).float(), torch.tensor(Y).float()


@pytest.fixture
def exact(gpytorch):
    class Exact(gpytorch.models.ExactGP):
        def __init__(self, x, y, likelihood=None, features=lambda x: x):
            super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
            self.features, self.mean_module = features, gpytorch.means.ConstantMean()
            kernel = gpytorch.kernels.MaternKernel(ard_num_dims=2)
            self.covar_module = gpytorch.kernels.ScaleKernel(kernel)

        def forward(self, x):
            x = self.features(x)
            return gpytorch.distributions.MultivariateNormal(
                self.mean_module(x), self.covar_module(x)
            )

    return Exact


@pytest.fixture
def variational(gpytorch, tensors):
    class Variational(gpytorch.models.ApproximateGP):
        def __init__(self, inducing):
            posterior = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
            super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, posterior))
            self.mean_module = gpytorch.means.ConstantMean()
            self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(
                self.mean_module(x), self.covar_module(x)
            )

    return Variational(tensors[0][:30].clone())


def train(torch, objective, model, x, y, steps):
    optimiser = torch.optim.Adam(objective.parameters(), lr=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        (-objective(model(x), y)).backward()
        optimiser.step()


def answers(torch, model, likelihood):
    answer = likelihood.eval()(model.eval()(torch.tensor(Q).float()))
    return answer.mean.detach().numpy(), answer.stddev.detach().numpy()


def test_an_exact_gp(torch, gpytorch, exact, tensors, emulated, tmp_path):
    model = exact(*tensors)
    train(
        torch,
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        model,
        *tensors,
        50,
    )
    converted = kriglet.convert(model)
    assert model.training and next(model.parameters()).dtype == torch.float32  # left as it was
    assert converted.summary()["metric_from"] == "kernel"
    assert converted.summary()["std_includes_noise"] is True
    own = answers(torch, model, model.likelihood)
    np.testing.assert_allclose(kriglet.convert(model).predict(Q, return_std=True), own, atol=2e-3)
    check_node(converted, *own, emulated, tmp_path)


def test_a_variational_gp(torch, gpytorch, variational, tensors, emulated, tmp_path):
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    with pytest.raises(kriglet.InputError, match="not fitted"):
        kriglet.convert((variational, likelihood), X)
    objective = gpytorch.mlls.VariationalELBO(likelihood, variational, len(X))
    train(torch, objective, variational, *tensors, 200)
    for model, given, message in [
        (variational, X, "does not hold its likelihood"),
        ((variational, likelihood), None, "training inputs"),
        ((variational, gpytorch.likelihoods.BernoulliLikelihood()), X, "classifier"),
        ((variational, gpytorch.likelihoods.StudentTLikelihood()), X, "not a Gaussian"),
    ]:
        with pytest.raises(kriglet.InputError, match=message):
            kriglet.convert(model, given)
    converted = kriglet.convert((variational, likelihood), tensors[0])
    own = answers(torch, variational, likelihood)
    variational.likelihood = likelihood
    for each in (converted, kriglet.convert(variational, X)):
        np.testing.assert_allclose(each.predict(Q, return_std=True), own, atol=2e-3)
    check_node(converted, *own, emulated, tmp_path)


def test_a_deep_kernel_is_not_taken_for_a_plain_one(torch, exact, tensors):
    model = exact(
        *tensors, features=torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Softplus())
    )
    own, converted = answers(torch, model, model.likelihood), kriglet.convert(model)
    assert converted.summary()["metric_from"] == "answers"
    np.testing.assert_allclose(converted.predict(Q, return_std=True), own, atol=2e-3)


def test_noise_that_was_given_by_row_is_left_out(torch, gpytorch, exact, tensors, caplog):
    noise = torch.full((len(X),), 0.01)
    model = exact(*tensors, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
    converted = kriglet.convert(model)
    assert converted.summary()["std_includes_noise"] is False and "leaves out" in caplog.text
    latent = model.eval()(tensors[0] + 0.01).stddev.detach()  # as many queries as there are noises
    np.testing.assert_allclose(converted.predict(X + 0.01, return_std=True)[1], latent, atol=2e-3)
    with pytest.raises(kriglet.InputError, match="not fitted"):
        kriglet.convert(exact(None, None))


def test_a_multitask_gp(torch, gpytorch, tensors):
    class Multitask(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
            self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 2)
            self.covar_module = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.RBFKernel(), 2)

        def forward(self, x):
            prior = self.mean_module(x), self.covar_module(x)
            return gpytorch.distributions.MultitaskMultivariateNormal(*prior)

    x, y = (values[:30] for values in tensors)
    model = Multitask(x, torch.stack([y, -2 * y], 1))
    found = kriglet.convert(model, target="a,b").predict(Q, return_std=True)
    np.testing.assert_allclose(found, answers(torch, model, model.likelihood), atol=2e-3)


def test_gpy(emulated, tmp_path):
    GPy = pytest.importorskip("GPy")
    model = GPy.models.GPRegression(X, Y[:, None], GPy.kern.Matern32(2, ARD=True), normalizer=True)
    model.optimize()
    mean, variance = (values[:, 0] for values in model.predict(Q))
    check_node(kriglet.convert(model), mean, np.sqrt(variance), emulated, tmp_path)
    with pytest.raises(kriglet.InputError, match="gives a variance"):
        kriglet.convert(model.predict, X)
    with pytest.raises(kriglet.InputError, match="classifier"):
        kriglet.convert(GPy.models.GPClassification(X[:20], 1.0 * (Y[:20, None] > 0)))
