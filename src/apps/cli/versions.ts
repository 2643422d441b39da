import { Option } from "commander";
import pLimit from "p-limit";
import { Code, hasCode, invalid, notFound, quote } from "../../base/errors.js";
import { bytesText } from "../../base/text.js";
import type { FileAddress } from "../../client/files.js";
import { type FileVersion, FileVersionSchema, VersionAPI } from "../../gen/voltmesh/v1/folder_sync_api_pb.js";
import type { CliCommand, ClientContext } from "./command.js";
import { countText, emitJson, emitList, tell, timeText } from "./output.js";
import { below } from "./transfer/side.js";

interface VersionFlags {
  readonly restore?: string | true;
  readonly purge?: boolean;
}

const restoresAtOnce = 32;

export function addVersionsCommand(program: CliCommand): void {
  program
    .command("versions")
    .description("list, restore or delete what syncs have replaced or deleted, of a file or below a folder")
    .argument("<path>", "it need not exist any more")
    .option("--restore [id]", "bring back that version; with no id, a file's latest, or a folder's deleted files")
    .addOption(new Option("--purge", "delete them for good, which frees their room").conflicts("restore"))
    .clientAction(async (context, path: string, { restore, purge }: VersionFlags) => {
      const { client, json } = context;
      if (!path) throw invalid("the path", 'must be named; "." is your home');
      const address = await client.resources.locate(path);
      const api = client.service(VersionAPI);
      if (purge) {
        const { count, bytes } = await api.deleteVersions(address);
        if (json) return emitJson({ deleted: Number(count), bytes: Number(bytes) });
        return tell(`Deleted ${countText(Number(count), "version")}, of ${bytesText(bytes)}.`);
      }
      const all: FileVersion[] = [];
      for await (const { versions } of api.listVersions(address)) all.push(...versions);
      all.sort((a, b) => (a.filePath === b.filePath ? Number(b.kept - a.kept) : a.filePath < b.filePath ? -1 : 1));
      if (restore) return restoreSome(context, address, path, all, restore);
      if (all.length === 0 && !json) return tell(`No version of ${quote(path)} is kept.`);
      await emitList(FileVersionSchema, all, json, ({ id, deleted, kept, size, filePath }) => [
        id,
        deleted ? "deleted" : "replaced",
        timeText(kept),
        bytesText(size),
        below(path, filePath),
      ]);
    });
}

/** `all` has each file's latest version first. */
async function restoreSome(
  { client, json }: ClientContext,
  address: FileAddress,
  path: string,
  all: readonly FileVersion[],
  id: string | true,
): Promise<void> {
  const latest = all.filter(({ filePath }, index) => all[index - 1]?.filePath !== filePath);
  const isFile = latest[0]?.filePath === "";
  const chosen =
    id !== true
      ? all.filter((each) => each.id === id)
      : isFile
        ? latest.slice(0, 1)
        : latest.filter(({ deleted }) => deleted);
  if (chosen.length === 0)
    throw notFound(
      `${quote(path)} has no ${id === true ? "deleted file or earlier version" : `version ${quote(id)}`}; \`voltmesh versions\` lists them`,
    );
  const limit = pLimit(restoresAtOnce);
  const restore = async (version: FileVersion): Promise<string[]> => {
    const filePath = below(address.filePath ?? "", version.filePath);
    try {
      await client
        .service(VersionAPI)
        .restoreVersion({ ...address, filePath, id: version.id, ifMissing: id === true && !isFile });
      return [below(path, version.filePath)];
    } catch (error) {
      if (hasCode(error, Code.AlreadyExists)) return [];
      throw error;
    }
  };
  const restored = (await Promise.all(chosen.map((version) => limit(restore, version)))).flat();
  if (json) return emitJson({ restored });
  tell(`Restored ${restored.length === 1 ? quote(restored[0] as string) : countText(restored.length, "file")}.`);
}
