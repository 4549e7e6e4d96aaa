package main

import (
	"errors"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/carry"
	"winnow/cmd/winnow/internal/remote"
)

const exportHelp = `Export writes one key's value, of any type and size, to a compressed and
checksummed file. Writers need not stop: the file has the value as it was at the
start, and a standard filter perhaps some later items. It has neither the key's
name nor its deadline.

The file appears whole or not at all. winnow import takes it to a server, and
winnow query asks a filter in it with no server.

` + urlHelp

const importHelp = `Import gives a key the value in a file from winnow export, or from winnow pack,
whose filter is read-only. FILE may be - for standard input.

The key appears whole or not at all, and has no deadline. With --replace the old
value answers until then, so the server needs the memory for both.

` + urlHelp

func newExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export KEY -o FILE",
		Short: "Write one filter or sketch to a file",
		Long:  exportHelp,
		Example: `  winnow export seen -o seen.winnow
  winnow export seen -o - --url redis://old | winnow import seen - --url redis://new`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("export needs one KEY, and -o FILE (see winnow export --help)")
			}
			return nil
		},
	}
	path := cmd.Flags().StringP("output", "o", "", "the `FILE` to write, or - for standard output")
	url := cmd.Flags().String("url", "", urlUsage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *path == "" {
			return errors.New("export needs -o FILE, the file to write (see winnow export --help)")
		}
		job, err := newCarryJob(cmd, *url, args[0], *path)
		if err != nil {
			return err
		}
		return job.Export(interruptible(cmd))
	}
	return cmd
}

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import KEY FILE",
		Short: "Make a key from an exported or packed file",
		Long:  importHelp,
		Example: `  winnow import seen seen.winnow
  winnow import blocked blocked.pack --replace`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("import needs a KEY and a FILE (see winnow import --help)")
			}
			return nil
		},
	}
	replace := cmd.Flags().Bool("replace", false, "overwrite the key if it exists, whatever its type")
	url := cmd.Flags().String("url", "", urlUsage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		job, err := newCarryJob(cmd, *url, args[0], args[1])
		if err != nil {
			return err
		}
		job.Replace = *replace
		return job.Import(interruptible(cmd))
	}
	return cmd
}

func newCarryJob(cmd *cobra.Command, url, key, path string) (carry.Job, error) {
	if key == "" {
		return carry.Job{}, errors.New("the KEY is empty")
	}
	server, err := remote.Find(url)
	return carry.Job{Server: server, Key: key, Path: path, In: cmd.InOrStdin(), Out: cmd.OutOrStdout(), Notes: cmd.ErrOrStderr()}, err
}
