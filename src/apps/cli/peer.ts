// How a command names another node, for this one to call.
import type { Command } from "commander";
import type { PeerContact } from "../../rpc/peer-contact.js";
import { each } from "./arguments.js";
import { joinTargetFor } from "./auth.js";
import { readRelayContacts, viaHelp } from "./via.js";

export interface PeerFlags {
  readonly via?: string[];
  readonly challenge?: string;
}

export function addPeerOptions(command: Command): Command {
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
