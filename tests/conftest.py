"""Orders the tests so that no core is left idle at the end."""

LONGEST_TESTS = "test_hundreds_of_random_actions", "test_samples_open_with_fitting_settings"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.name.startswith(LONGEST_TESTS))
