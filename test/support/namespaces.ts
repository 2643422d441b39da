import { execFileSync, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { onTestFinished } from "vitest";
import { need, needProgram } from "./outside.js";

/** Machines as network namespaces of the test's own. None has a way out. */
export function namespaces(context, names) {
  const ip = needProgram(context, "ip");
  const prefix = `voltmesh-${randomBytes(4).toString("hex")}`;
  const on = (name, command) => execFileSync(ip, ["-n", `${prefix}-${name}`, ...command.split(" ")]);
  for (const name of names) {
    need(
      context,
      spawnSync(ip, ["netns", "add", `${prefix}-${name}`]).status === 0,
      "the right to make network namespaces",
    );
    onTestFinished(() => void execFileSync(ip, ["netns", "delete", `${prefix}-${name}`]));
    on(name, "link set lo up");
  }
  return {
    on,
    /** The words that run a program on a machine. */
    at: (name) => [ip, "netns", "exec", `${prefix}-${name}`],
    /** Joins machines, by a bridge in the first, on an interface of this name. */
    network(device, addresses) {
      const [first, ...others] = Object.keys(addresses);
      on(first, `link add ${device} type bridge`);
      for (const name of others)
        on(first, `link add to-${name} master ${device} up type veth peer name ${device} netns ${prefix}-${name}`);
      for (const [name, address] of Object.entries(addresses))
        for (const command of [`address add ${address}/24 dev ${device}`, `link set ${device} up`]) on(name, command);
    },
  };
}
