import { onTestFinished } from "vitest";
import { Link } from "../../scripts/bench/link.js";

/** A link to a loopback address, which closes with the test. */
export async function forwarder(address, options) {
  const link = await Link.open(address, options);
  onTestFinished(() => link.close());
  return link;
}
