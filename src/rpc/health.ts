import { setMaxListeners } from "node:events";
import { onAbort, untilAborted } from "../base/async/abort.js";
import { notFound, quote } from "../base/errors.js";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../gen/grpc/health/v1/health_pb.js";
import type { Dispatcher } from "./dispatcher.js";
import { type Asker, type Route, serverStream, unary } from "./route.js";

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

/** gRPC's health service, over the node's own routes and the servers behind it. */
export function healthRoutes(dispatcher: Pick<Dispatcher, "routes" | "exposed">, readiness: Readiness): Route[] {
  const isOwn = (service: string): boolean =>
    service === "" || dispatcher.routes.some((route) => route.method.parent.typeName === service);

  function statusOf(service: string, asker: Asker): Serving {
    const isServing = isOwn(service) || dispatcher.exposed?.isServing(service, asker);
    if (isServing === undefined) return Serving.SERVICE_UNKNOWN;
    return isServing && readiness.status === "serving" ? Serving.SERVING : Serving.NOT_SERVING;
  }

  return [
    unary(Health.method.check, { access: "anyone" }, ({ service }, call) => {
      const status = statusOf(service, call);
      if (status === Serving.SERVICE_UNKNOWN) throw notFound(`this node has no service ${quote(service)}`);
      return { status };
    }),

    serverStream(Health.method.watch, { access: "anyone" }, async ({ service }, call) => {
      let last: Serving | undefined;
      function update(): void {
        const status = statusOf(service, call);
        if (status !== last) call.post({ status });
        last = status;
      }
      update();
      if (!isOwn(service)) call.hold(update);
      onAbort(call.signal, onAbort(readiness.unready, update));
      await untilAborted(call.signal, new Promise(() => {}));
    }),
  ];
}
