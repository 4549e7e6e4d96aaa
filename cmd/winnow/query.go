package main

import (
	"errors"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/query"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/config"
)

const queryHelp = `Query prints the lines, or with --column the CSV rows, whose item may be in a
filter. With --absent it prints those whose item certainly is not. It reads files,
gzip files or standard input (no INPUT, or -), and changes no filter.

With --file the filter is one from winnow pack or winnow export, and no server is
needed. With --key it is a standard or counting filter on a server, and must exist.

Items are found as winnow load and winnow pack find them, but lines and rows are
printed as they came, with their spaces, quotes, line ends and encoding. A table's
header comes first. A row with nothing in the column counts as absent.

` + urlHelp

func newQueryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "query (--file FILE | --key KEY) [INPUT...]",
		Short: "Print the lines, or CSV rows, that may be in a filter",
		Long:  queryHelp,
		Example: `  winnow query --file blocked.pack urls.txt
  winnow query --file customers.pack orders.csv --column customer > matching.csv
  winnow query --key crawled --absent links.txt`,
	}
	var (
		job       query.Job
		file, key string
	)
	addParsed(cmd, &file, "file", "", notEmpty, "ask the packed or exported filter in this `FILE`")
	addParsed(cmd, &key, "key", "", notEmpty, "ask the filter at this `KEY` on a server")
	url := cmd.Flags().String("url", "", urlUsage)
	cmd.Flags().BoolVar(&job.Absent, "absent", false, "print what is certainly not in the filter")
	addFormatFlags(cmd, &job.Format)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (file == "") == (key == "") {
			return errors.New("query needs either --file FILE or --key KEY (see winnow query --help)")
		}
		if key == "" && *url != "" {
			return errors.New("--url needs --key, the name of the filter on that server")
		}
		job.Files = input.Files{Paths: args, Stdin: cmd.InOrStdin()}
		job.Out = cmd.OutOrStdout()
		job.Notes = cmd.ErrOrStderr()
		hintAtTerminal(cmd, job.Files)
		if key == "" {
			return job.InFile(file, config.AutoMemory())
		}
		server, err := remote.Find(*url)
		if err != nil {
			return err
		}
		return job.OnServer(cmd.Context(), server, key)
	}
	return cmd
}
