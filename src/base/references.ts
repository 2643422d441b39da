/** Whether the text is an "@alias" or a DID, and so neither a name nor an id that a caller may choose. */
export function isAliasOrDid(text: string): boolean {
  return /^(@|did:)/.test(text);
}
