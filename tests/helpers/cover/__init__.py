"""A pairwise cover of the options, on small linear problems whose posterior is known exactly.

To add an option, give it a row in ``options.OPTIONS``, and read it in ``run.py`` or ``problem.py``.
If it changes the posterior, read it in ``exact.py`` too. To try a whole cover by hand, run
``python -m cover SEED`` in ``tests/helpers``.
"""
