import { channelsOf, type Integration, isSink } from "./integration.ts";

/** Warnings about integrations that are each valid, but get in each other's way. */
export function overlapWarnings(integrations: readonly Integration[]): string[] {
  const enabled = integrations.filter((integration) => integration.enabled);
  const sharedChannels = sharing(enabled.filter(isSink), (sink) => {
    const channels = channelsOf(sink);
    const whose = sink.settings.consumer ? ` as the consumer ${sink.settings.consumer}` : "";
    if (channels.length === 0) return [`the channels that no sink names${whose}`];
    return channels.map((name) => `channel ${name}${whose}`);
  }).map(([what, names]) =>
    `The sinks ${names} take from ${what}, so each message goes to only one of them. Give each its own channel or consumer.`
  );
  const folders = enabled.filter(({ type }) => type.startsWith("folder-"));
  const watched = new Set(folders.filter((folder) => !isSink(folder)).map(placeOf));
  const sharedFolders = sharing(folders, (each) => each.settings.path && !each.settings.pattern ? [placeOf(each)] : [])
    .filter(([path]) => watched.has(path))
    .map(([, names]) => `The integrations ${names} use one folder, so a file may be sent twice or sent back.`);
  return [...sharedChannels, ...sharedFolders];
}

/** Each hub of a cluster has its own folders. */
function placeOf({ settings: { hub = "", path } }: Integration): string {
  return `${hub}:${path}`;
}

/** Each thing that more than one integration uses, with their names. */
function sharing(
  integrations: readonly Integration[],
  uses: (integration: Integration) => string[],
): [string, string][] {
  const pairs = integrations.flatMap((each) => [...new Set(uses(each))].map((what) => ({ what, name: each.name })));
  return [...Map.groupBy(pairs, ({ what }) => what)]
    .filter(([, users]) => users.length > 1)
    .map(([what, users]) => [what, users.map(({ name }) => name).join(" and ")]);
}
