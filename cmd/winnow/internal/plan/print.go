package plan

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
)

// WriteJSON writes the answer as one JSON object.
func (a Answer) WriteJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(a)
}

// WriteTable writes the answer for a person to read.
func (a Answer) WriteTable(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "kind\titems\terror\tmemory\tbits/item\thashes\tcommand")
	fmt.Fprintf(table, "textbook\t%s\t-\n", a.Textbook.cells())
	for _, o := range a.Filters {
		fmt.Fprintf(table, "%s\t%s\t%s\n", o.Kind, o.cells(), cmp.Or(o.Command, "("+o.Problem+")"))
	}
	a.writeUnreserved(table)
	return table.Flush()
}

// writeUnreserved tells when reserving a standard filter pays.
func (a Answer) writeUnreserved(w io.Writer) {
	u := a.Unreserved
	if u == nil {
		return
	}
	fmt.Fprintf(w, "\nWithout a capacity, a standard filter of that many items takes about %s (%.1f bits/item).\n", showBytes(u.Bytes), u.BitsPerItem)
	if share := float64(a.standard().Bytes) / float64(u.Bytes); share < 1 {
		fmt.Fprintf(w, "Reserving is faster, and smaller once the filter is %.0f%% full.\n", 100*share)
	} else {
		fmt.Fprintln(w, "Reserving is faster, but no smaller.")
	}
}

func (s *Size) cells() string {
	if s == nil {
		return "-\t-\t-\t-\t-"
	}
	hashes := "-"
	if s.Hashes > 0 {
		hashes = strconv.Itoa(s.Hashes)
	}
	return fmt.Sprintf("%s\t%s\t%s\t%.1f\t%s",
		humanize.Comma(int64(s.Items)), showRate(s.Error), showBytes(s.Bytes), s.BitsPerItem, hashes)
}

func showRate(rate float64) string {
	if rate < 1e-4 {
		return fmt.Sprintf("%.3g", rate)
	}
	return fmt.Sprintf("%.3g%%", 100*rate)
}

func showBytes(bytes int64) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", float64(bytes)), 64)
	value, prefix := humanize.ComputeSI(rounded)
	return fmt.Sprintf("%.3g %sB", value, prefix)
}
