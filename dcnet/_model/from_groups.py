"""The constructor for papers, meetings and other groups, which is a front to `from_formula`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from typing import Any, Self

import patsy
from numpy.typing import ArrayLike

from dcnet._base.aliases import Table
from dcnet._base.errors import InputError, check_option, suggestion
from dcnet._data.members import read_members
from dcnet._model.assembly import namespace
from dcnet._values.columns import require_name


class FromGroups:
    """The part of the model class that reads a table of members."""

    from_formula: Callable[..., Any]

    @classmethod
    def from_groups(
        cls,
        formula: str,
        members: Table,
        nodes: Table | tuple[Table, Table] | None = None,
        *,
        group: Hashable = "group",
        member: Hashable = "member",
        time: Hashable = "time",
        lead: str | ArrayLike | None = None,
        weights: str = "whole",
        network: str | None = None,
        subset: str | ArrayLike | None = None,
        eval_env: int | patsy.EvalEnvironment | dict[str, object] = 0,
        **options: Any,
    ) -> Self:
        """Build the model from groups, such as papers. Errors and tests allow for them.

        Parameters
        ----------
        formula : str
            As in `from_formula`. A history term's ``where`` and ``weight`` can name the columns
            that have one value in each group, such as the venue.
        members : DataFrame
            A row for each member of each group. A member may repeat, as countries do.
        nodes : DataFrame, optional
            The members' attributes, as in `from_formula`.
        group, member, time : str
            The columns of `members`. If `member` holds lists, each item gets a row, and a
            ``position`` from 1 on. Each list is then a group if there is no column "group".
        lead : str or array_like, optional
            A query or a mask, such as ``"position == 1"``. Events then run from the lead to each
            other member. By default every two members make an event.
        weights : {"whole", "fractional"}
            Whether each pair counts one, or each group counts one in all.
        network : str, optional
            By default "directed" with a lead, and "undirected" without.
        subset : str or array_like, optional
            Selects rows of `members`. A pair is chosen if both of its rows are.
        eval_env : int or patsy.EvalEnvironment
            As in `from_formula`.
        **options
            The other keywords of `from_formula`. `sender` and `receiver` name the columns of
            `dyads`, and `counts` a column with one value in each group.

        Returns
        -------
        DCCoxNetwork

        Raises
        ------
        InputError
            If a group has two times, or makes more pairs than memory holds.

        Warns
        -----
        ValueWarning
            If groups have one member, no lead or several.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_papers()
        >>> options = {"member": "country", "lead": "position == 1", "self_loops": "keep"}
        >>> model = dcnet.DCCoxNetwork.from_groups(
        ...     "~ same(continent)", data.events, data.nodes, **options
        ... )
        >>> model.fit(times=3).cov_type
        'group'
        """
        shared = inspect.signature(cls.from_formula).parameters
        defaults = {k: x.default for k, x in shared.items() if x.kind is x.KEYWORD_ONLY}
        del defaults["groups"]
        for name in sorted(options.keys() - defaults.keys()):
            hint = suggestion(name, [*inspect.signature(cls.from_groups).parameters, *defaults])
            raise InputError(f"from_groups has no keyword {name!r}.{hint} See its help.")
        for name in ("sender", "receiver"):
            require_name(name, options.get(name))
        fractional = check_option("weights", weights, ("whole", "fractional")) == "fractional"
        if network is None:
            network = "undirected" if lead is None else "directed"
        elif lead is None and network in ("directed", "bipartite"):
            raise InputError(
                f"network={network!r} needs to know who sends. Pass lead=, such as "
                '"position == 1", or leave network= out.'
            )
        scope, names = namespace(eval_env), (group, member, time)
        pairs = read_members(members, names, lead, subset, fractional, defaults | options, scope)
        return cls.from_formula(
            formula,
            pairs,
            nodes,
            time=time,
            groups=group,
            network=network,
            subset=None if subset is None else pairs.chosen,
            eval_env=patsy.EvalEnvironment([scope]),
            **options,
        )
