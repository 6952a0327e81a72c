"""How a task's margins give the probabilities of its groups. A new family is a `Family`, and a line in `FAMILIES`."""

from mtclm_stats.families.base import Family
from mtclm_stats.families.cumulative.family import ContinuationRatio, Cumulative
from mtclm_stats.families.softmax.family import AdjacentCategory, Multinomial

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Cumulative, ContinuationRatio, AdjacentCategory, Multinomial)
}
