import type { DescMethod } from "@bufbuild/protobuf";
import type { Code } from "../../../base/errors.js";

export const bucketSeconds = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, Number.POSITIVE_INFINITY];

/** How a method's calls have ended: so many by each code, where 0 is success, and so many in each bucket alone. */
export type Counts = { readonly byCode: number[]; readonly byBucket: number[]; seconds: number };

/** Plain numbers, since this is on every call's path. prom-client's own counting hashes the labels each time. */
export class CallCounts extends Map<DescMethod, Counts> {
  readonly note = (method: DescMethod, code: Code | undefined, ms: number): void => {
    const counts = this.get(method) ?? { byCode: [], byBucket: bucketSeconds.map(() => 0), seconds: 0 };
    const bucket = bucketSeconds.findIndex((most) => ms <= 1000 * most);
    counts.byCode[code ?? 0] = (counts.byCode[code ?? 0] ?? 0) + 1;
    counts.byBucket[bucket] = (counts.byBucket[bucket] ?? 0) + 1;
    counts.seconds += ms / 1000;
    this.set(method, counts);
  };
}
