/** Has the browser save a URL's content, or a blob's. */
export function saveFile(source: string | Blob, name = ""): void {
  const href = typeof source === "string" ? source : URL.createObjectURL(source);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  if (href !== source) setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
