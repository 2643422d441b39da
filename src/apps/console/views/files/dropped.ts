export type NamedFile = readonly [path: string, file: File];

/** The files that were dropped, and those in dropped folders. Call it during the event. */
export async function filesIn({ items }: DataTransfer): Promise<NamedFile[]> {
  const found: NamedFile[] = [];
  async function add(entry: FileSystemEntry): Promise<void> {
    if (entry.isFile) {
      const file = await new Promise<File>((resolve, reject) => (entry as FileSystemFileEntry).file(resolve, reject));
      return void found.push([entry.fullPath.slice(1), file]);
    }
    const reader = (entry as FileSystemDirectoryEntry).createReader();
    const next = (): Promise<FileSystemEntry[]> =>
      new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    for (let batch = await next(); batch.length > 0; batch = await next()) for (const inner of batch) await add(inner);
  }
  for (const each of [...items].map((item) => item.webkitGetAsEntry() ?? item.getAsFile())) {
    if (each instanceof File) found.push([each.name, each]);
    else if (each) await add(each);
  }
  return found;
}
