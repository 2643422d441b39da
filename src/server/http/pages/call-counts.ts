import type { DescMethod } from "@bufbuild/protobuf";
import type { Code } from "../../../base/errors.js";
import { methodPath } from "../../../rpc/route.js";

/** Whoever may rename a service could otherwise add series without end. */
const maxServiceSeries = 10_000;

export const bucketSeconds = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, Number.POSITIVE_INFINITY];

/** How a method's calls have ended: so many by each code, where 0 is success, and so many in each bucket alone. */
export interface Counts {
  readonly method: DescMethod;
  /** Set for a method of a server behind the node. Empty for calls that were refused before a service was chosen. */
  readonly serviceName: string | undefined;
  readonly byCode: number[];
  readonly byBucket: number[];
  seconds: number;
}

/** Plain numbers, since this is on every call's path. prom-client's own counting hashes the labels each time. */
export class CallCounts extends Map<DescMethod | string, Counts> {
  #serviceSeries = 0;

  readonly note = (method: DescMethod, code: Code | undefined, ms: number, serviceName?: string): void => {
    const key = serviceName === undefined ? method : `${methodPath(method)} ${serviceName}`;
    let counts = this.get(key);
    if (!counts) {
      if (serviceName !== undefined && this.#serviceSeries++ >= maxServiceSeries) return;
      counts = { method, serviceName, byCode: [], byBucket: bucketSeconds.map(() => 0), seconds: 0 };
      this.set(key, counts);
    }
    const bucket = bucketSeconds.findIndex((most) => ms <= 1000 * most);
    counts.byCode[code ?? 0] = (counts.byCode[code ?? 0] ?? 0) + 1;
    counts.byBucket[bucket] = (counts.byBucket[bucket] ?? 0) + 1;
    counts.seconds += ms / 1000;
  };
}
