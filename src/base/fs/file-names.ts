const maxNameBytes = 255;

/** Why this system could not keep a file under exactly this name, if it could not. */
export function brokenNameRule(name: string, platform = process.platform): string | undefined {
  if (name === "." || name === "..") return "stands for a folder";
  if (name === "" || /[/\0]/.test(name)) return "has a slash, or is empty";
  if (Buffer.byteLength(name) > maxNameBytes) return `is longer than ${maxNameBytes} bytes`;
  if (isTemporaryName(name)) return "is of the kind that voltmesh gives to unfinished files";
  const reserved = /[<>:"|?*\\\p{Cc}]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/iu;
  return platform === "win32" && reserved.test(name) ? "is not allowed on Windows" : undefined;
}

export function isTemporaryName(name: string): boolean {
  return /^\.voltmesh-[\da-f-]+\.(tmp|part)$/i.test(name);
}

/** A two-way sync keeps its state under this name in the synced folder, so that a folder that is unmounted has neither. */
export const stateFolderName = ".voltmesh-sync";
