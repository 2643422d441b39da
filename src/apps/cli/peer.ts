// How a command names another node, for this one to call.

import { setTimeout as sleep } from "node:timers/promises";
import type { PeerContact } from "../../rpc/peer-contact.js";
import { each } from "./arguments.js";
import { joinTargetFor } from "./auth.js";
import type { CliCommand } from "./command.js";
import { readRelayContacts, viaHelp } from "./via.js";

const pollMs = 100;

export interface PeerFlags {
  readonly via?: string[];
  readonly challenge?: string;
}

export function addPeerOptions(command: CliCommand): CliCommand {
  return command
    .option("--via <relay>", `reach the other node through this relay: ${viaHelp}; repeatable`, each)
    .option("--challenge <code>", "the other node's challenge code");
}

/** `node` is an invitation, or the path of a volt.json. */
export async function peerContactOf(node: string, { via, challenge }: PeerFlags): Promise<PeerContact> {
  const { throughRelays } = await import("../../client/config.js");
  const target = await joinTargetFor(node, undefined);
  const volt = via ? throughRelays(target.volt, await readRelayContacts(via)) : target.volt;
  return {
    voltJson: JSON.stringify(volt),
    exchangeToken: target.exchangeToken ?? "",
    challengeCode: challenge ?? target.code ?? "",
  };
}

/**
 * Polls a new job until it works or fails, and returns why it does not work, if it does not. `check` gives undefined
 * while that is not known, and "" once it works. The wait is short: it is for mistakes, not for a node that is offline.
 */
export async function firstError(waitMs: number, check: () => Promise<string | undefined>): Promise<string> {
  for (let waitedMs = 0; waitedMs < waitMs; waitedMs += pollMs) {
    const error = await check();
    if (error !== undefined) return error;
    await sleep(pollMs);
  }
  return "the other node has not answered";
}
