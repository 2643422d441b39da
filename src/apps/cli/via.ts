import type { RelayContact } from "../../client/config.js";

export const viaHelp = "its volt.json, an invitation to it, or a file that holds one";

/** What names a relay on the command line: its contact, or an invitation. */
export async function readRelay(given: string): Promise<RelayContact | string> {
  const [{ readRelayContact }, { isInvitation }, { readTextFile }] = await Promise.all([
    import("../../client/config.js"),
    import("../../client/invitation.js"),
    import("../../client/json-file.js"),
  ]);
  if (given === "") throw new Error(`--via is empty; give the relay: ${viaHelp}`);
  if (given.trimStart().startsWith("volt-fleet:")) throw new Error("that is a fleet key; give it to --fleet");
  // If it were taken for a file name, the error would print it, secret code included.
  if (/^eyJ[\w-]{60,}$/.test(given)) throw new Error('the invitation must begin with "volt-invite:"; copy all of it');
  const text = isInvitation(given) ? given : await readTextFile(given);
  return isInvitation(text) ? text.trim() : readRelayContact(given);
}

/** As `readRelay`, with the authority of each relay that is known only by an invitation fetched. */
export async function readRelayContacts(given: readonly string[]): Promise<RelayContact[]> {
  const { contactOf, relayInvitedTo } = await import("../../client/invitation.js");
  const relays = await Promise.all(given.map(readRelay));
  return Promise.all(relays.map((relay) => (typeof relay === "string" ? contactOf(relayInvitedTo(relay)) : relay)));
}
