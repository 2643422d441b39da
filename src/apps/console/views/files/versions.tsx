import type { VNode } from "preact";
import { collect } from "../../../../base/async/collect.js";
import { bytesText } from "../../../../base/text.js";
import { type FileVersion, VersionAPI } from "../../../../client/browser/index.js";
import { Button, Dialog } from "../../actions.js";
import { Problem, Table, Text, When } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";

interface Props {
  readonly resourceId: string;
  /** A file in that folder, or empty for all below it. */
  readonly filePath: string;
  readonly mayRestore: boolean;
  onClose(): void;
}

export function VersionsDialog({ resourceId, filePath, mayRestore, onClose }: Props): VNode {
  const api = useSession().client.service(VersionAPI);
  const { value, problem, reload } = useLoaded(async (signal) => {
    const pages = await collect(api.listVersions({ resourceId, filePath }, { signal }));
    return pages.flatMap(({ versions }) => versions).sort((a, b) => Number(b.kept - a.kept));
  }, []);
  const pathOf = (version: FileVersion): string => [filePath, version.filePath].filter(Boolean).join("/");
  async function restore(version: FileVersion): Promise<string> {
    await api.restoreVersion({ resourceId, filePath: pathOf(version), id: version.id }).then(reload);
    return `Restored ${pathOf(version)}.`;
  }
  return (
    <Dialog
      wide
      title={filePath ? `Earlier versions of ${filePath}` : "Earlier versions and deleted files"}
      onClose={onClose}
    >
      <Problem of={problem} />
      <Table
        items={problem ? [] : value}
        empty="None is kept. The node keeps what a two-way sync or an upload from here replaces, and what such a sync deletes."
        keyOf={({ id }) => id}
        columns={{
          File: (version) => <Text of={pathOf(version)} />,
          "Size.": ({ size }) => <span class="quiet">{bytesText(size)}</span>,
          "Until.": ({ deleted, kept }) => (
            <>
              {deleted ? "deleted" : "replaced"} <When ms={kept} seconds />
            </>
          ),
        }}
        actions={(version) =>
          mayRestore && (
            <Button label={`Restore ${pathOf(version)}`} onClick={() => restore(version)}>
              Restore
            </Button>
          )
        }
      />
    </Dialog>
  );
}
