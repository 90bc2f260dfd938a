"""Passes a batch's answers on to the client, the metrics and the log."""

import logging
import time

from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.monitoring.metrics import Metrics
from ritz_server.rpc.calls import Call
from ritz_server.rpc.responses import ResponseQueue
from ritz_solvers import Column, Status

log = logging.getLogger(__name__)


class BatchListener:
    """The executor's `Listener` for columns of one batch, which began to wait at `since`."""

    def __init__(
        self, call: Call, batch: pb.Batch, since: float, responses: ResponseQueue, metrics: Metrics
    ) -> None:
        self._batch, self._since, self._tenant = batch.id, since, call.tenant
        self._responses, self._metrics = responses, metrics
        # The solving threads do not see the call's own log fields.
        self._fields = {"request": call.id, "user": call.user, "tenant": call.tenant}
        self._fields["matrix"] = batch.fingerprint

    def answered(self, first: int, columns: list[Column]) -> None:
        if columns[0].status is not Status.CANCELLED:
            self._responses.put(self._batch, first, columns)
        self.count(columns)

    async def answer_now(self, first: int, columns: list[Column]) -> None:
        """Write answers from the event loop. The caller is to `count` them."""
        await self._responses.write_now(self._batch, first, columns)

    def count(self, columns: list[Column]) -> None:
        """Add answered columns to the metrics and the log."""
        for column in columns:
            self._metrics.count_column(self._tenant, column, time.monotonic() - self._since)
            self._log(column)

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        self._responses.put_progress(self._batch, column, matvecs, residual, activity)

    def _log(self, column: Column) -> None:
        failed = column.status not in (Status.CONVERGED, Status.CANCELLED)
        if log.isEnabledFor(level := logging.INFO if failed else logging.DEBUG):
            outcome = {
                "status": column.status.value,
                "matvecs": column.matvecs,
                "residual": column.residual,
                "seconds": round(column.seconds, 4),
            }
            log.log(level, "column answered", extra={"fields": {**self._fields, **outcome}})
