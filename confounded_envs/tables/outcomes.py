"""From the outcome's column to rewards. Where its values do not say which way is better, the user must."""

from __future__ import annotations

import numpy as np

from confounded_envs.data.schema import Label
from confounded_envs.support import Array
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import header_words, plain, text_key, tidy

#: A flag with such a word in its header is unlikely to be one that the user wants more of.
HARMS = {"dead", "death", "died", "deceased", "mortality", "fatal", "failed", "failure", "relapse", "relapsed"}
HARMS |= {"adverse", "complication", "readmitted", "readmission", "churn", "churned", "default", "defaulted"}
#: A column of our own, for a log whose outcome is a guard that has been read already.
GUARD = "(guard)"


def read_reward(parser: Parser, roles: Roles) -> Array:
    """With the user's sign, and NaN where it is missing."""
    name = roles.reward
    if roles.good is not None:
        return parser.indicator(name, roles.good, roles.bad)
    reward = parser.numbers_or_answers(name, "name its good value with good, ")
    if name != GUARD and not _takes_only(reward, (0, 1)):
        refuse_missing_codes(parser, name, reward)
    if roles.event:
        parser.refuse(parser.table.column(name), reward < 0, "is a negative time")
    elif not (roles.minimize or roles.maximize):
        _refuse_unstated_direction(parser, name, reward)
    return reward


def bad_value(parser: Parser, name: str, good: Label) -> Label | None:
    """As ``Schema.bad``."""
    others = parser.labelled(name)[parser.indicator(name, good) == 0]
    return plain(others.iloc[0]) if len(others) else None


def _takes_only(values: Array, pair: tuple[int, int]) -> bool:
    return bool(((values == pair[0]) | (values == pair[1]) | np.isnan(values)).all())


def _refuse_unstated_direction(parser: Parser, name: str, reward: Array) -> None:
    is_flag = _takes_only(reward, (0, 1))
    is_worded = parser.is_labelled(name) or (is_flag and parser.read(name).text.any())
    is_harm = is_flag and not HARMS.isdisjoint(header_words(name))
    if is_worded or is_harm or (not is_flag and _takes_only(reward, (1, 2))):
        values = [tidy(plain(cell)) for cell in parser.labelled(name).dropna().unique() if text_key(cell)]
        raise ValueError(
            f"the outcome {name!r} holds {values[:6]}, which does not say what is better: name the better of two "
            "values with good, or say which way is better with minimize or maximize"
        )
