"""Orders the tests so that no core is left idle at the end."""

LONGEST_TEST = "test_hundreds_of_random_actions"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.name != LONGEST_TEST)
