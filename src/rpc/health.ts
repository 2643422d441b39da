import { setMaxListeners } from "node:events";
import { onAbort, untilAborted } from "../base/async/abort.js";
import { notFound, quote } from "../base/errors.js";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../gen/grpc/health/v1/health_pb.js";
import { type Route, serverStream, unary } from "./route.js";

/** Whether a load balancer should send callers here. Once it should not, that lasts until a restart. */
export class Readiness {
  readonly #unready = new AbortController();
  /** Aborts when the status leaves "serving". */
  readonly unready: AbortSignal = this.#unready.signal;

  constructor(private readonly stopping: AbortSignal) {
    // Each Watch call adds a listener.
    setMaxListeners(0, this.unready);
    onAbort(stopping, () => this.#unready.abort());
  }

  get status(): "serving" | "draining" | "stopping" {
    return this.stopping.aborted ? "stopping" : this.unready.aborted ? "draining" : "serving";
  }

  drain(): void {
    this.#unready.abort();
  }
}

/** gRPC's health service, over whatever routes the node has. */
export function healthRoutes(allRoutes: () => readonly Route[], readiness: Readiness): Route[] {
  function statusOf(service: string): Serving {
    if (service !== "" && !allRoutes().some((route) => route.method.parent.typeName === service))
      return Serving.SERVICE_UNKNOWN;
    return readiness.status === "serving" ? Serving.SERVING : Serving.NOT_SERVING;
  }

  return [
    unary(Health.method.check, { access: "anyone" }, ({ service }) => {
      const status = statusOf(service);
      if (status === Serving.SERVICE_UNKNOWN) throw notFound(`this node has no service ${quote(service)}`);
      return { status };
    }),

    serverStream(Health.method.watch, { access: "anyone" }, async ({ service }, call) => {
      const status = statusOf(service);
      call.post({ status });
      if (status === Serving.SERVING) {
        const stopListening = onAbort(readiness.unready, () => call.post({ status: Serving.NOT_SERVING }));
        onAbort(call.signal, stopListening);
      }
      await untilAborted(call.signal, new Promise(() => {}));
    }),
  ];
}
