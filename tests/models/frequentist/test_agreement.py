import numpy as np
import pytest
from scipy import stats

from crossde.models.frequentist.agreement import Scores, corroboration_p
from crossde.models.frequentist.linear_model import Design
from crossde.models.frequentist.moderated import TwoSampleT


def corroboration(generator, with_effect, studies=3, half=3):
    """The genes follow one programme, and the effect runs along it, so chance agreement is as strong as it can be."""
    programme, is_case = generator.normal(size=(200, 1)), np.arange(2 * half) < half
    z, scores = [], []
    for study in range(studies):
        values = programme * (generator.normal(size=2 * half) + 10 * (study < with_effect) * is_case)
        t_test = TwoSampleT.of(values + generator.normal(size=values.shape))
        z.append(t_test.contrast(is_case[None]).z[0])
        scores.append(Scores(t_test.of_unit_norm(), Design.plain(is_case)))
    return corroboration_p(np.array(z), np.ones(np.shape(z)), scores)


@pytest.mark.parametrize("studies", [2, 4])
def test_one_study_with_effects_is_corroborated_no_more_often_than_it_may(studies):
    generator = np.random.default_rng(0)
    rejected = sum(corroboration(generator, 1, studies) <= 0.05 for _ in range(200))
    assert stats.binomtest(rejected, 200, 0.05, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize(("studies", "half"), [(2, 2), (2, 3), (4, 5)])
def test_two_studies_with_effects_corroborate_each_other_however_small(studies, half):
    generator = np.random.default_rng(0)
    assert np.median([corroboration(generator, 2, studies, half) for _ in range(10)]) < 0.05
