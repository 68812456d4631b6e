"""The scorecard's sections. They use only the public API of skqle."""
