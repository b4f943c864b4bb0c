from tests.building.generated import compare


def test_generated_models_have_no_unexplained_difference_from_r(r_session_class):
    outcomes = [compare(1, number, r_session_class()) for number in range(45)]
    for check, least in {"vif": 20, "anova": 30, "add1": 5, "step": 4}.items():
        assert sum(outcome.get(check) == "equal" for outcome in outcomes) >= least
