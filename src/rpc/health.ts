import { Code, hasCode, quote, VoltError } from "../errors.js";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../gen/grpc/health/v1/health_pb.js";
import { untilAborted } from "./abort.js";
import { type Route, serverStream, unary } from "./route.js";

/** gRPC's health service, over whatever routes the node has. */
export function healthRoutes(allRoutes: () => readonly Route[]): Route[] {
  const serves = (service: string): boolean =>
    service === "" || allRoutes().some((route) => route.method.parent.typeName === service);

  return [
    unary(Health.method.check, { access: "anyone" }, ({ service }) => {
      if (!serves(service)) throw new VoltError(Code.NotFound, `this node has no service ${quote(service)}`);
      return { status: Serving.SERVING };
    }),

    serverStream(Health.method.watch, { access: "anyone" }, async ({ service }, call) => {
      await call.send({ status: serves(service) ? Serving.SERVING : Serving.SERVICE_UNKNOWN });
      try {
        await untilAborted(call.signal, new Promise(() => {}));
      } finally {
        if (hasCode(call.signal.reason, Code.Unavailable)) call.post({ status: Serving.NOT_SERVING });
      }
    }),
  ];
}
