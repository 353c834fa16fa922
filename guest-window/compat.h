/* SPDX-License-Identifier: GPL-2.0 */
/* What differs between the kernels that the module builds for. */
#include <linux/pagemap.h>
#include <linux/version.h>
#ifdef VW_HAS_PAGEVEC_HEADER
#include <linux/pagevec.h>
#else
#include <linux/folio_batch.h>
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 18, 0)
#define VW_INLINES_FUTEX_OPERATIONS
#define page_folio(page) (page)
#define folio_batch pagevec
#define folio_test_clear_mlocked TestClearPageMlocked
#define folio_set_dirty SetPageDirty
#define folio_set_swapbacked SetPageSwapBacked
#endif
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
#define __folio_batch_release(batch) __pagevec_release((struct pagevec *)(batch))
#endif
#ifndef EMPTY_VMA_FLAGS
#define EMPTY_VMA_FLAGS 0
#endif

/* From kernel/futex/futex.h. If this is wrong, the agent's first wake is not seen. */
#define VW_FLAGS_SHARED (LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0) ? 0x01 : 0x10)
