import type { DescMethod } from "@bufbuild/protobuf";
import { RateLimiter } from "../../base/async/rate-limiter.js";
import { Code, VoltError } from "../../base/errors.js";
import { methodPath } from "../../rpc/route.js";
import type { Parameters } from "./parameters.js";

/** Takes "/package.Service/Method", or the same without the package. */
export function namesMethod(name: string, method: DescMethod): boolean {
  return name === methodPath(method) || name === `/${method.parent.name}/${method.name}`;
}

/** Applies `grpc_rpc_rate_limit`. */
export class MethodRates {
  /** By rule, so that a new list starts afresh. */
  readonly #limiters = new WeakMap<object, RateLimiter>();

  constructor(
    private readonly parameters: Parameters,
    private readonly now: () => number,
  ) {}

  /** Counts a call, or refuses it. */
  admit(method: DescMethod, callerKey: string): void {
    for (const rule of this.parameters.current.grpcRpcRateLimit) {
      if (rule.maxRequestsPerMinute === 0 || !namesMethod(rule.methodFullName, method)) continue;
      const limiter = this.#limiters.get(rule) ?? new RateLimiter(rule.maxRequestsPerMinute, this.now);
      this.#limiters.set(rule, limiter);
      if (limiter.take(callerKey)) continue;
      const limit = `grpc_rpc_rate_limit allows ${rule.maxRequestsPerMinute} a minute`;
      throw new VoltError(Code.ResourceExhausted, `too many calls to ${method.name}: ${limit}; wait, and try again`);
    }
  }
}
