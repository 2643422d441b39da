// How the command line and the console show things to a person.

/** Control characters, and those that reorder or break a line. */
const unsafe = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Someone else's text, which cannot move the cursor or start a line. The escapes are JSON's, so JSON stays valid. */
export function printable(text: string): string {
  return text.replace(unsafe, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** "812 B", "1.5 KiB", "20.0 MiB". */
export function bytesText(bytes: bigint | number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, Number(bytes))) / 10));
  return power === 0 ? `${bytes} B` : `${(Number(bytes) / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB`;
}

export function shortAction(action: string): string {
  return action.replace(/^volt:(resource-)?/, "");
}

/** What a newcomer and the owner compare. The node chooses a session's id, so nobody can copy another's code. */
export function sessionCode(sessionId: string): string {
  return `${sessionId.slice(0, 4)}-${sessionId.slice(4, 8)}`.toUpperCase();
}
