"""The keys of the file format for the events and the design."""

from dcnet._base.groups import Groups, Runs
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample
from dcnet._pairs.degrees import Course, Degrees
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.presence import Presence
from dcnet._pairs.scaling import Scaling
from dcnet._record.description import Description
from dcnet._storage.values import EVENT_FIELDS, State, fields_of

_GROUPS = "codes size"


def sample_state(sample: Sample) -> State:
    index, pieces, degrees = sample.design.index, sample.design.pieces, sample.design.degrees
    return {
        "events": fields_of(sample.events, EVENT_FIELDS),
        **fields_of(sample, "z history_complete"),
        "types": [
            fields_of(types, _GROUPS) for types in (index.sender_types, index.receiver_types)
        ],
        "exceptions": index.exceptions,
        "presence": index.presence and fields_of(index.presence, "dates senders receivers"),
        "pieces": fields_of(pieces, "values weight span breaks kinds"),
        "owner": fields_of(pieces.owner, _GROUPS),
        "degrees": degrees
        and [
            {"nodes": fields_of(x.nodes, _GROUPS), **fields_of(x, "span terms z")}
            for x in degrees.sides
        ],
        "scaling": fields_of(sample.scaling, "scale sender receiver"),
    }


def read_sample(state: State, description: Description) -> Sample:
    options, (senders, receivers) = description.options, state["types"]
    presence = state["presence"] and Presence(**state["presence"])
    index = PairIndex(
        Groups(**senders), Groups(**receivers), state["exceptions"], options.one_mode, presence
    )
    courses = tuple(Course(**x | {"nodes": Runs(**x["nodes"])}) for x in state["degrees"] or ())
    pieces = Pieces(owner=Runs(**state["owner"]), **state["pieces"])
    design = PairDesign(index, pieces, Degrees(courses) if courses else None)
    events, scaling = EventLog(**state["events"]), Scaling(**state["scaling"])
    return Sample(
        events,
        state["z"],
        design,
        scaling,
        description.axis,
        options.effects,
        options.undirected,
        state["history_complete"],
        description.counting != "events",
        description.meaning.rich_panel and description.axis.stepped,
        description.terms.joint,
        options.ties,
    )
