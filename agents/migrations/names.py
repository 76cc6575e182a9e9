"""Classes and attributes that policy files of versions 1 to 4 know by other names."""

#: From a class's earlier name to today's.
CLASSES = {
    "Atoms": "ColumnBasis",
    "CellSpreads": "CellRewards",
    "DirectDesign": "UnconfoundedDesign",
    "FittedSpreads": "FittedRewards",
    "Outcome": "Ruling",
    "Plan": "NetworkPlan",
    "PooledRule": "Imitation",
    "Push": "InstrumentIndex",
    "Readings": "FirstStageMeans",
    "Setting": "Propensity",
    "SparseBridge": "SparseQ",
    "Surprise": "Residualiser",
}
#: By today's name of a class, from an attribute's earlier name to today's.
ATTRIBUTES = {
    "BoundModel": {"setting": "propensity", "spreads": "rewards"},
    "BridgeDesign": {"atoms": "basis"},
    "FirstStage": {"readings": "means"},
    "FittedRewards": {"atoms": "basis"},
    "Improvement": {"doubt": "count_variance"},
    "InstrumentIndex": {"surprise": "residualiser"},
    "InstrumentModel": {"setting": "propensity", "push": "instrument_index", "doubt": "wald_variance"},
    "MediatorModel": {"setting": "propensity", "readings": "first_stages"},
    "PooledDesign": {"memory": "forecast", "atoms": "basis", "insight": "w_slopes", "insight_scale": "w_scale"},
    "ProjectedGains": {"atoms": "basis"},
    "Propensity": {"atoms": "basis"},
    "ProxyFeatures": {"surprise": "residualiser"},
    "SuperAgent": {"outcome_": "ruling_"},
    "TrialModel": {"setting": "propensity"},
    "UnconfoundedDesign": {"atoms": "basis"},
}
