"""The penalty, which gives each coefficient two weights and two bounds."""
