import { writeFileSync } from "node:fs";
import type { Stage } from "../stage.js";
import { output } from "./peers.js";
import { framed } from "./protobuf.js";
import { check } from "./workload.js";

export interface Load {
  readonly url: string;
  readonly body: Uint8Array;
  readonly count: number;
  readonly token?: string;
  readonly width?: number;
}

export async function h2load(
  stage: Stage,
  { url, body, count, token = "none", width = 64 }: Load,
): Promise<{ rate: number; bytesEach: number }> {
  const file = stage.newPath();
  writeFileSync(file, framed(body));
  const headers = ["content-type: application/grpc", "te: trailers", `volt-token: ${token}`].flatMap((each) => [
    "-H",
    each,
  ]);
  const report = await output("h2load", "-n", `${count}`, "-c", "1", "-m", `${width}`, "-d", file, ...headers, url);
  const figure = (pattern: RegExp): number => Number(pattern.exec(report)?.[1]);
  check(figure(/(\d+) succeeded/) === count, report);
  return { rate: figure(/([\d.]+) req\/s/), bytesEach: figure(/\((\d+)\) data/) / count - 5 };
}
