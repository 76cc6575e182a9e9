"""The benchmark: a grid of runs, done in parallel, kept one by one, and reported.

``config`` turns a grid into the runs of ``records``. ``runner`` has them done by ``running/``, whose workers call
``jobs``. That takes what a cell's agents share from ``cells/``. ``report`` sets the results beside the ``stored``
runs, and builds its tables with ``reporting/``. ``estimation/`` is the same for estimators in place of policies.
"""
