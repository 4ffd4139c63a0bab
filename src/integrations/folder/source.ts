import { sleep } from "../../base/time/clock.ts";
import type { IntegrationSetup, Source, SourceContext } from "../contract.ts";
import { checkWritable, folderError, look } from "./files.ts";
import { holdFolder } from "./held_folder.ts";
import { listOldest, withoutHardLinks } from "./listing.ts";
import { MountGuard } from "./mount.ts";
import { isTemporary, nameMatcher } from "./names.ts";
import { OpenFileTracker } from "./open_files.ts";
import { FileSender, RETRY_MS } from "./sender.ts";
import { WaitingFiles } from "./waiting_files.ts";

const POLL_MS = 500;
const MIN_POLL_MS = 100;
// The runtime gives a file's change time in whole seconds. If a file left sooner than this, the same file dropped again
// could have the same version, and pass for one that was sent.
const MIN_SETTLE_MS = 1050;
const SLOW_LISTING_MS = 45_000;

/** Creates a folder source. */
export function create(setup: IntegrationSetup): Source {
  const folder = setup.values.text("path");
  return {
    run: (context) => new FolderPoller(setup, context).run(),
    async test(): Promise<string> {
      const archive = setup.values.optional("archive");
      await checkWritable(folder, setup.limits);
      if (archive && await look(archive)) await checkWritable(archive, setup.limits);
      return `Files can be taken from ${folder}.`;
    },
  };
}

/** Lists a folder again and again, since a share gives no events for what other machines write. */
class FolderPoller {
  readonly #folder: string;
  readonly #matches: (name: string) => boolean;
  readonly #mount: MountGuard;
  readonly #writers: OpenFileTracker;
  readonly #waiting: WaitingFiles;
  readonly #sender: FileSender;

  constructor(private readonly setup: IntegrationSetup, private readonly context: SourceContext) {
    const { values, host: { clock } } = setup;
    this.#folder = values.text("path");
    this.#matches = nameMatcher(values.list("pattern"));
    this.#mount = new MountGuard(this.#folder);
    this.#writers = new OpenFileTracker(this.#folder, clock);
    this.#waiting = new WaitingFiles(this.#writers, clock, Math.max(MIN_SETTLE_MS, values.durationMs("settle")));
    this.#sender = new FileSender(setup, context, this.#waiting);
  }

  async run(): Promise<void> {
    const { context } = this;
    using _writers = this.#writers;
    while (!context.signal.aborted) {
      // The loop goes on after a failure, so that what it knows of the mount and of open files is kept.
      const pauseMs = await this.#poll().catch((cause) => {
        context.trouble(folderError(cause, "read", this.#folder).message);
        return POLL_MS;
      });
      context.ready();
      await this.#pause(pauseMs);
    }
  }

  /** A file's rest counts from its first listing, so one that comes into a folder at rest is listed sooner. */
  async #pause(pauseMs: number): Promise<void> {
    const { context: { signal }, setup: { host: { clock } } } = this;
    if (pauseMs !== POLL_MS || !this.#waiting.isEmpty) return await sleep(clock, pauseMs, signal);
    const interrupted = new AbortController();
    const interrupt = (): void => interrupted.abort();
    const unlisten = this.#writers.completed.add(interrupt);
    signal.addEventListener("abort", interrupt);
    await sleep(clock, pauseMs, signal.aborted ? signal : interrupted.signal);
    signal.removeEventListener("abort", interrupt);
    unlisten();
    // Files mostly come in company.
    if (interrupted.signal.aborted) await sleep(clock, MIN_POLL_MS, signal);
  }

  /** Lists the folder, and sends what is due. Returns how long to wait until the next time. */
  async #poll(): Promise<number> {
    const { context, setup } = this;
    const startedMs = setup.host.clock.monotonicMs();
    await using held = await this.#patiently(() => holdFolder(this.#folder, setup.limits));
    const files = await this.#patiently(async () => {
      await this.#writers.watch(await this.#mount.check());
      return await listOldest(held.path, (name) => !isTemporary(name) && this.#matches(name));
    });
    for (const { trouble } of this.#waiting.update(setup.limits ? withoutHardLinks(files) : files, startedMs)) {
      if (trouble) setup.leaveOut(trouble.cause);
    }
    context.ready();
    const storeWorks = await this.#sender.sendDue(held.path);
    const troubles = this.#waiting.troubles();
    context.trouble(troubles[0] && `Files stuck in ${this.#folder}: ${troubles.length}. ${troubles[0]}`);
    return storeWorks ? Math.max(MIN_POLL_MS, Math.min(POLL_MS, this.#waiting.settlesInMs())) : RETRY_MS;
  }

  async #patiently<T>(work: () => Promise<T>): Promise<T> {
    // A share whose server is gone does not fail. It waits.
    const cancel = this.setup.host.clock.after(SLOW_LISTING_MS, () => {
      this.context.trouble(`${this.#folder} does not answer, or has millions of files. Check it, and its server.`);
    });
    try {
      return await work();
    } finally {
      cancel();
    }
  }
}
