import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tree import (
    GaussianModelTree,
    InformativeVectorMachine,
    Kernel,
    Part,
    ProductOfExperts,
    place_sensors,
)


def variance_with(exact_gp, kernel, points, sites):
    return exact_gp(kernel, points, np.zeros(len(points)), 0.01).predict(sites)[1]


def test_each_choice_is_the_best_by_brute_force(exact_gp, hills, given_prior):
    (X, y), (sites, _), kernel = hills(15), hills(40, seed=1), given_prior["kernel"]
    placed = place_sensors(GaussianModelTree(**given_prior).fit(X, y), 4, sites)
    before = variance_with(exact_gp, kernel, X, sites).sum()
    for row, std, removed in zip(placed.rows, placed.std, placed.variance_removed, strict=True):
        left = [
            variance_with(exact_gp, kernel, np.vstack([X, site]), sites).sum() for site in sites
        ]
        assert row == np.argmin(left)
        assert std**2 == pytest.approx(variance_with(exact_gp, kernel, X, sites)[row])
        assert removed == pytest.approx(1 - min(left) / before)
        X = np.vstack([X, sites[row]])


def test_a_sensor_counts_in_every_leaf_that_reaches_it(exact_gp, hills):
    (X, y), (sites, _) = hills(400), hills(400, seed=1)
    kernel = Kernel([Part("matern32", 0.5, 0.1)])
    tree = GaussianModelTree(kernel=kernel, noise_variance=0.01, leaf_size=64).fit(X, y)
    placed = place_sensors(tree, 30, sites)
    before, after = (
        variance_with(exact_gp, kernel, x, sites) for x in (X, np.vstack([X, placed.points]))
    )
    assert placed.variance_removed[-1] == pytest.approx(1 - after.sum() / before.sum(), rel=0.02)


@pytest.mark.parametrize(
    "model", [GaussianModelTree(), InformativeVectorMachine(size=5), ProductOfExperts(size=50)]
)
def test_without_candidates_the_first_sensor_fills_the_hole(hills, given_prior, model):
    X, y = hills(250)
    outside = np.linalg.norm(X - [0.6, 0.4], axis=1) > 0.25
    (site,) = place_sensors(model.set_params(**given_prior).fit(X[outside], y[outside]), 1).points
    assert np.linalg.norm(site - [0.6, 0.4]) < 0.2


def test_gaps_across_the_antimeridian_stay_among_the_data():
    prior = {"kernel": Kernel([Part("matern32", 1, 50_000)]), "noise_variance": 0.01}
    tree = GaussianModelTree(latitude=0, longitude=1, **prior)
    placed = place_sensors(tree.fit([[0, 179.5], [0, -179.5]], [1, 2]), 3)
    assert (np.abs(np.abs(placed.points[:, 1]) - 179.75) <= 0.25).all()


def test_no_site_is_chosen_twice(hills, given_prior):
    tree, sites = GaussianModelTree(**given_prior).fit(*hills(20)), [[0, 0], [0, 0], [5, 5]]
    assert sorted(place_sensors(tree, 2, sites).rows) == [0, 2]
    with pytest.raises(InputError, match="there are 2"):
        place_sensors(tree, 3, sites)


def test_placed_sensors_beat_random_ones_on_uk_traffic(data):
    table = pd.read_csv(data / "uk_traffic" / "aadf_2017.csv.gz").sample(frac=1, random_state=0)
    X, y = table[["easting", "northing"]].to_numpy(float), table.all_motor_vehicles.to_numpy()
    known, sites, elsewhere = np.split(np.arange(len(y)), [4200, 10_000])
    model = GaussianModelTree().fit(X[known], y[known])
    same_kernel = GaussianModelTree(kernel=model.kernel_, noise_variance=model.noise_variance_)

    def variance(added):
        rows = np.append(known, added)
        same_kernel.fit(X[rows], y[rows])
        return np.mean(same_kernel.predict(X[elsewhere], True, latent=True)[1] ** 2)

    placed = variance(sites[place_sensors(model, 200, X[sites]).rows])
    assert placed < min(variance(sites[k : k + 200]) for k in (0, 200, 400))
