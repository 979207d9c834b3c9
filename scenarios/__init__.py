"""Bundled scenarios, problem files and example mosaik scripts."""
