"""`TrackModel`: where a tagged animal or vehicle was, from its fixes and its dead reckoning."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from kriglet.trainer.core.aliases import moved_to_class
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import progress
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.tables.cells.names import listed
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.data.reading import Fixes, TooFewFixes
from kriglet.trainer.tracks.data.rows import parse_every
from kriglet.trainer.tracks.data.trips import FixColumns, Trips, without_short
from kriglet.trainer.tracks.evaluation import HeldOutErrors, leave_out
from kriglet.trainer.tracks.methods import METHODS, checked_settings
from kriglet.trainer.tracks.study import Study
from kriglet.trainer.tracks.track import COLUMNS, Track

log = logging.getLogger(__name__)

Result = TypeVar("Result")


@dataclass(eq=False)
class TrackModel(Model):
    """Estimates a track and its uncertainty from GPS or Argos fixes, and dead reckoning if any.

    docs/methods/tracks.md describes the methods.

    Parameters
    ----------
    method : str
        blend, adaptive, bridge, heterogeneous, gou, downscaling, crawl, conventional or linear.
    time, lat, lon, id, error : str, optional
        Columns, where their names are not obvious. `id` names each row's animal, and `error` holds
        each fix's stated error.
    gps_std : float, optional
        The usual fix's error along each axis, in metres. By default it is estimated.
    max_speed : float, optional
        In m/s. Fixes are left out until no step needs more. By default none is left out, and those
        that are out of reach count for little.
    keep_outliers : bool
        Believe every fix as it stands, with a Gaussian error.
    open_end : bool
        For the bridges: the first and last fixes are no surer than the others.
    bias_terms : int
        For the bridges and gou: the terms of the path's polynomial bias; 1 is a constant.
    knots : list of times, optional
        For heterogeneous: when behaviour changes. By default they are searched for.
    splines : four ints, optional
        For gou: the functions and order of A(t), then of a(t). By default they are chosen.
    effects : str or list of str, optional
        For downscaling: two of rw1, rw2, ar1, ar2 and ar3, or "dic" to choose them.
    jobs : int, optional
        The cores to use for a study's tracks. By default, all.

    Examples
    --------
    >>> seconds = np.arange(0, 1200, 60)
    >>> gps = pd.DataFrame({"time": seconds, "lat": 50 + seconds / 1e5, "lon": 8.0})
    >>> model = kriglet.TrackModel(gps_std=5).fit(gps)
    >>> model.predict([30, 90])["latitude"].round(4).tolist()
    [50.0003, 50.0009]
    """

    kind: ClassVar[str] = "track"

    method: str = "blend"
    _: KW_ONLY
    time: str | None = None
    lat: str | None = None
    lon: str | None = None
    id: str | None = None
    error: str | None = None
    gps_std: float | None = None
    max_speed: float | None = None
    keep_outliers: bool = False
    open_end: bool = False
    bias_terms: int = 1
    knots: Sequence[Any] | None = None
    splines: Sequence[int] | None = None
    effects: Sequence[str] | str | None = None
    jobs: int | None = None

    @moved_to_class(*FixColumns._fields)
    def fit(
        self,
        gps: Source,
        dead_reckoning: Source | None = None,
        *,
        options: ReadOptions | None = None,
    ) -> Self:
        """Estimate the track of each animal.

        Parameters
        ----------
        gps : table or path
            Time, latitude and longitude. Times are dates, or seconds.
        dead_reckoning : table or path, optional
            Time, east_m and north_m, as `reckon` gives them.
        options : ReadOptions, optional
            How to read the files.

        Returns
        -------
        self
        """
        trips, settings = self._prepare(gps, dead_reckoning, options)

        def fit(fixes: Fixes) -> tuple[Track, str | None]:
            fitted = METHODS[self.method](fixes.believed, settings)
            return Track.of(fitted, fixes, trips.clock, self.time), fitted.caveat()

        fits = self._each("Fitting tracks", fit, trips)
        self._study = Study({k: fit[0] for k, fit in fits.items()}, trips.id_column, self.error)
        for caveat in dict.fromkeys(caveat for _, caveat in fits.values() if caveat):
            own = {name: fit[0].gps_std or 0 for name, fit in fits.items() if fit[1] == caveat}
            log.warning(
                "%s: the fixes%s state no error, and %s. It is taken as %s m, to be on the wide "
                "side. If you know it, pass --gps-std or --error.",
                *(trips.name, f" of {listed(list(own), 4)}" if trips.id_column else ""),
                *(caveat, "up to " * (len(own) > 1) + f"{float(f'{max(own.values()):.2g}'):,g}"),
            )
        return self

    @moved_to_class(*FixColumns._fields)
    def evaluate(
        self,
        gps: Source,
        dead_reckoning: Source | None = None,
        *,
        leave: int = 5,
        refits: int = 5,
        compare: Sequence[str] | None = None,
        options: ReadOptions | None = None,
    ) -> dict[str, Any]:
        """Score this method and others on blocks of held-out fixes.

        Parameters
        ----------
        gps, dead_reckoning, options
            As for `fit`.
        leave : int
            The fixes in a row that are left out at a time.
        refits : int
            How often the parameters are fitted, never on the fixes that they are scored on.
        compare : list of str, optional
            Other methods. By default, the customary ones.

        Returns
        -------
        dict
            "methods" has each one's RMSE in metres, coverage and log density.
        """
        trips, settings = self._prepare(gps, dead_reckoning, options)
        if compare is None:
            common = ("linear", "conventional", "crawl", "bridge", "downscaling")
            compare = [m for m in common if dead_reckoning is not None or not METHODS[m].needs_path]
        for name in compare:
            checked_settings(name, {}, dead_reckoning is not None)
        methods = list(dict.fromkeys([self.method, *compare]))
        errors = self._each(
            "Scoring tracks", lambda t: leave_out(t, methods, settings, leave, refits), trips
        )
        result = HeldOutErrors.pooled(list(errors.values())).summary(leave)
        if trips.id_column:
            by_track = ((name, each.summary(leave)["methods"]) for name, each in errors.items())
            result["tracks"] = [{"id": name, **row} for name, rows in by_track for row in rows]
        return result

    def predict(
        self,
        times: Any = None,
        *,
        latent: bool = False,
        every: str | float | None = None,
        options: ReadOptions | None = None,
    ) -> Columns:
        """Positions and their standard deviations.

        Parameters
        ----------
        times : table, path or list of times, optional
            By default, every row of the path, or even steps if there is no path.
        latent : bool
            Give the deviations of the true position, not of a new fix.
        every : float or str, optional
            In place of `times`, a regular step: seconds, or as "1h".
        options : ReadOptions, optional
            How to read the file.

        Returns
        -------
        dict of arrays
            latitude, longitude, std_east_m and std_north_m. With no `times`, also the time and a
            study's id.
        """
        study = self.study()
        if times is None:
            rows = study.times(None if every is None else parse_every(every))
            values = np.vstack([study.tracks[name].at(own, latent) for name, own in rows.items()])
            return {**study.labelled(rows), **dict(zip(COLUMNS, values.T, strict=True))}
        if every is not None:
            raise InputError("give the times, or `every`; one of the two.")
        is_sequence = isinstance(times, Sequence) and not isinstance(times, str)
        if is_sequence or len(getattr(times, "shape", ())) == 1:
            times = {"time": times}
        return self.predict_table(read_table(times, options), latent=latent)

    def _predict_table(self, table: Table, latent: bool) -> Columns:
        return self.study().predict(table, latent)

    def _times_table(self, every: str | float) -> Table:
        """The regular times of `predict`, as a table of queries."""
        study = self.study()
        times = study.times(parse_every(every))
        stamps = self.track().clock.text(np.concatenate(list(times.values())))
        return read_table({**study.labelled(times), "time": stamps})

    def summary(self) -> dict[str, Any]:
        return {"method": self.method, **self.study().summary()}

    def study(self) -> Study:
        """The fitted tracks, for an export or a figure."""
        if not hasattr(self, "_study"):
            raise InputError("this TrackModel is not fitted. Call fit first.")
        return self._study

    def track(self, id: str | None = None) -> Track:
        """The fitted track with this `id`; by default, the one with the most fixes."""
        return self.study().tracks[self.study().choose(id)]

    def _prepare(
        self, gps: Source, reckoning: Source | None, options: ReadOptions | None
    ) -> tuple[Trips, Settings]:
        given = {setting.name: getattr(self, setting.name) for setting in fields(Settings)}
        if self.max_speed is not None and not self.max_speed > 0:
            raise InputError("--max-speed must be a positive number of metres a second, or inf.")
        checked_settings(self.method, given | {"knots": None}, reckoning is not None)
        table = read_table(gps, options)
        if reckoning is not None:
            reckoning = read_table(reckoning, options and options.for_side_table())
        error = "none" if self.gps_std and self.error is None else self.error
        columns = FixColumns(self.time, self.lat, self.lon, self.id, error)
        trips = Trips.read(table, reckoning, columns, self.max_speed, self.keep_outliers)
        if self.knots is not None and len(self.knots):
            zone, order = table.options.time_zone, table.options.date_order
            same = ReadOptions(time_zone=zone, date_order=order)
            knots = read_table({"knots": list(self.knots)}, same).times("knots")
            trips.clock.check(knots, "--knots")
            given["knots"] = knots.seconds.tolist()
        return trips, checked_settings(self.method, given, reckoning is not None)

    def _each(self, label: str, work: Callable[[Fixes], Result], trips: Trips) -> dict[str, Result]:
        """`work` on each trip, in parallel. A study leaves out those that are too short."""

        def attempt(fixes: Fixes) -> Result | TooFewFixes:
            try:
                return work(fixes)
            except TooFewFixes as error:
                return error

        results, by_id = {}, trips.by_id
        with Workers(self.jobs) as workers, progress(label, len(by_id)) as advance:
            outcomes = workers.map_here(attempt, list(by_id.values()))
            for name, outcome in zip(by_id, outcomes, strict=True):
                results[name] = outcome
                advance(1)
        return without_short(results)

    def _to_record(self) -> Record:
        record = self.study().to_record()
        record.values["method"] = self.method
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        model = cls(str(record.values["method"]))
        model._study = Study.from_record(record)
        return model
