import { sinkSettings, sourceSettings } from "../settings/common.ts";
import { type IntegrationType, optional, required } from "../settings/integration_type.ts";
import * as kinds from "../settings/setting_kinds.ts";

/** The type `folder-source`. */
export const FOLDER_SOURCE: IntegrationType = {
  summary: "Send each file that is put in a folder",
  settings: {
    path: required(kinds.FOLDER, "The folder to watch"),
    archive: optional(kinds.FOLDER, "Move sent files here; else they are removed"),
    pattern: optional(kinds.TEXT, "Take only these names, such as *.pdf,*.tif"),
    settle: optional(kinds.DURATION, "How long a file must stay unchanged; at least 1s", "2s"),
    content_type: optional(kinds.TEXT, "The files' media type; else it goes by the extension"),
    ...sourceSettings("file"),
  },
  conflict: ({ path, archive }) => path === archive && "The setting archive must be another folder than path.",
  load: () => import("./source.ts"),
};

/** The type `folder-sink`. */
export const FOLDER_SINK: IntegrationType = {
  summary: "Write each message to a file in a folder",
  settings: {
    path: required(kinds.FOLDER, "The folder to write to"),
    per_sender: optional(kinds.FLAG, "Give each sender a folder of its own in it", "false"),
    mode: optional(kinds.MODE, "The files' permissions; else the umask decides"),
    event: optional(kinds.oneOf("close_write", "moved_to"), "The inotify event that announces a file", "close_write"),
    ...sinkSettings(),
  },
  load: () => import("./sink.ts"),
};
