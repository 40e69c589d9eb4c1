"""How a run can end. Where several apply, a run gets the one listed last."""

MEANINGS = {
    "ok": "every measure was found",
    "undefined": "a measure has no finite value there, as R0 has none without a disease-free state",
    "not-converged": "the search for the optimal control did not converge",
    "not-integrated": "the solver could not reach the horizon: the model blows up, or a rate is undefined",
    "invalid": "a varied value is missing, or a start value is negative or not finite",
    "negative": "a compartment of people went below zero, so the measures describe no real population",
}
STATUSES = tuple(MEANINGS)
OK, UNDEFINED, NOT_CONVERGED, NOT_INTEGRATED, INVALID, NEGATIVE = range(len(STATUSES))
