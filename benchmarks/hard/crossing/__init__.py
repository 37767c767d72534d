"""Manufactured solutions, stated by features that are crossed at random.

A feature's option is one function in `features/`, which changes a `Draft`, with a `never` beside
it for each combination that would not be well posed or that the language does not offer.
"""
